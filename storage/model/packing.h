// MOVED
#include "storage/model/report_body.h"
