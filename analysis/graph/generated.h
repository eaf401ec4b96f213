#pragma once

#include "treefall/v1/report.pb.h"

namespace treefall {

// Puts each remapped frame, of the trail too, back where it ran, as if nothing had been remapped.
void UseGeneratedLocations(v1::Report& report);

}  // namespace treefall
