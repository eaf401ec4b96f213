// MOVED
#include "analysis/symbols/symbols.h"
