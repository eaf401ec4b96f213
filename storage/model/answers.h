// MOVED
#include "storage/model/responses.h"
