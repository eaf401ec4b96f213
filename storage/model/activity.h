// MOVED
#include "storage/model/time_ranges.h"
