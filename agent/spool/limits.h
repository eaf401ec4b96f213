// MOVED
#include "agent/spool/system.h"
