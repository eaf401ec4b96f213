// MOVED
#include "storage/model/retention.h"
