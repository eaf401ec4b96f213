// MOVED
#include "daemon/service/access/access.h"
