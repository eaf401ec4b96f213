// MOVED
#include "storage/model/records.h"
