// MOVED
#include "analysis/render/json/json_format.h"
