// ASCII character classes that, unlike <cctype>, do not depend on the host program's locale.
#pragma once

namespace treefall {

inline bool IsUpper(char c) { return c >= 'A' && c <= 'Z'; }
inline bool IsLower(char c) { return c >= 'a' && c <= 'z'; }
inline bool IsDigit(char c) { return c >= '0' && c <= '9'; }
inline bool IsLetter(char c) { return IsUpper(c) || IsLower(c); }
inline bool IsWordByte(char c) { return IsLetter(c) || IsDigit(c) || c == '_'; }
inline char Lower(char c) { return IsUpper(c) ? static_cast<char>(c - 'A' + 'a') : c; }

}  // namespace treefall
