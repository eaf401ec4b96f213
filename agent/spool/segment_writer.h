// MOVED
#include "agent/spool/segment.h"
