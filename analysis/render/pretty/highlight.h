// MOVED
#include "analysis/render/pretty/snippet.h"
