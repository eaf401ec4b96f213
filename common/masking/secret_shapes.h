// MOVED
#include "common/masking/text_masking.h"
