// MOVED
#include "storage/model/summaries.h"
