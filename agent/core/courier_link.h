// MOVED
#include "agent/core/outbox.h"
