// MOVED
#include "analysis/render/common/facts.h"
