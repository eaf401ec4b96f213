// MOVED
#include "storage/clickhouse/db/options.h"
