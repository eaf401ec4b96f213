// Evaluates the DWARF expressions that say where a variable is.
#pragma once

#include <cstdint>
#include <optional>

#include "agent/inspect/variables/value.h"

namespace treefall::variables {

// Returns the value of a variable or a parameter. What cannot be known for certain has no bits.
Value Locate(const Die& variable, const Frame& frame);

// Returns the register that holds the whole of `variable` at an address of the debug information.
std::optional<uint64_t> RegisterOf(const Die& variable, uint64_t file_address);

// Whether the compiler tracked the variable through the code. Otherwise it has a single location,
// which holds whatever was there before until the variable is initialized.
bool HasLocationList(const Die& variable);

}  // namespace treefall::variables
