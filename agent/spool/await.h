// MOVED
#include "agent/spool/control.h"
