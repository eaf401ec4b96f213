// Secrets in source. Each masked byte becomes '*', so that lines and columns still hold.
#pragma once

#include <string>
#include <vector>

#include "common/masking/secrets.h"

namespace treefall {

// Masks each string literal in what is given to a secret name or compared with one, and every
// secret shape in a literal or a comment. Adds the distinctive ones to `learned`. Returns where the
// literals' and comments' contents are. The text need not be valid Python.
std::vector<ByteRange> MaskSource(std::string& text, const SecretNames& names,
                                  SecretValues& learned);

// For the ways of C and C++ to name a literal that Python lacks: `#define NAME "..."`,
// `char name[] = "..."`, `std::string name{"..."}` and `std::string name("...")`.
void MaskCLiterals(std::string& text, const SecretNames& names, SecretValues& learned);

// For a text whose literals cannot be told from the rest. Masks every secret shape, and returns the
// whole as its prose.
std::vector<ByteRange> MaskAsProse(std::string& text, const SecretNames& names);

// Masks `values` within the ranges that MaskSource returned. Returns whether it found any.
bool MaskValuesInSource(std::string& text, const std::vector<ByteRange>& prose,
                        const SecretValues& values);

}  // namespace treefall
