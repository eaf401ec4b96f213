// Finds secrets in the input that libraries quote in their errors: pydantic, jsonschema,
// SQLAlchemy, PostgreSQL and MySQL, and in the rows of an INSERT statement.
#pragma once

#include <string_view>
#include <vector>

#include "common/masking/secrets.h"

namespace treefall {

// Appends the ranges to mask. Adds the secrets in them to `learned`, unless it is null, because the
// same values are often in a local or in the message of a cause. The time is linear in the text.
void FindEchoedInput(std::string_view text, const SecretNames& names, std::vector<ByteRange>& found,
                     SecretValues* learned = nullptr);

}  // namespace treefall
