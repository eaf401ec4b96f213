// The names of a query's fields.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "storage/model/filter.h"

namespace treefall {

// What starts the name of a tag's field, as in "tag.route".
inline constexpr std::string_view kTagPrefix = "tag.";

// The field that `name`, without its colon, stands for. Case does not matter.
std::optional<FilterTerm::Field> FieldNamed(std::string_view name);

// The field that was probably meant by `name`, which is none: a near spelling, or another word for
// it. Empty if there is no good guess.
std::string GuessField(std::string_view name);

// Every field, for an error: "is: issue: ...".
std::string ListFields();

}  // namespace treefall
