// MOVED
#include "agent/core/lookout.h"
