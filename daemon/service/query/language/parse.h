// MOVED
#include "daemon/service/query/parser.h"
