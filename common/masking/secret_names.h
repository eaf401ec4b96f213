// MOVED
#include "common/masking/secrets.h"
