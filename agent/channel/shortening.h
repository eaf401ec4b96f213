// Makes a report smaller, as a last resort when it cannot pass a proxy whole.
#pragma once

#include "treefall/v1/ingest.pb.h"

namespace treefall {

// Removes the part of the request's only report that has the most bytes for its worth, and says so
// in the report's gaps. Returns false if no part is left to remove. The id, the time, the origin
// and the type always stay, and so does the start of the message unless `may_remove_message`.
bool RemoveBulkiestPart(v1::IngestRequest& request, bool may_remove_message);

}  // namespace treefall
