// MOVED
#include "agent/crash/arm.h"
