// MOVED
#include "storage/clickhouse/clickhouse_store.h"
