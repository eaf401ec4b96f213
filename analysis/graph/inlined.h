// Symbols that come late add inlined frames to a stored stack. So in what is stored, locals and
// crossings count only the frames that are not inlined.
#pragma once

#include "treefall/v1/report.pb.h"

namespace treefall {

// Each is the other's undoing, for a valid report.
void CountWithoutInlined(v1::Report& report);
void CountWithInlined(v1::Report& report);

bool HasInlined(const v1::Report& report);

}  // namespace treefall
