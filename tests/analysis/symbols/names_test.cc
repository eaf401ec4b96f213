#include "analysis/symbols/names.h"

#include <gtest/gtest.h>

namespace treefall {
namespace {

TEST(FunctionNameTest, KeepsWhatNamesAFunctionAndDropsWhatChangesBetweenBuilds) {
  const std::pair<const char*, const char*> kCases[] = {
      {"write_null", "write_null"},
      {"parse.constprop.0.cold", "parse"},
      {"memcpy@@GLIBC_2.14", "memcpy"},
      {"_ZNK4shop6Ledger4PostEi.isra.0", "shop::Ledger::Post"},
      {"_ZN12_GLOBAL__N_14LoadEPKc", "(anonymous namespace)::Load"},
      {"_Z3MaxIiET_S0_S0_", "Max<int>"},
      {"_Z4NameB5cxx11v", "Name"},
      {"_ZN4CartD2Ev", "Cart::~Cart"},
      {"_ZN4CartlsEi", "Cart::operator<<"},
      {"_ZNK4CartcvbEv", "Cart::operator bool"},
      {"_Znwm", "operator new"},
      {"_ZZ3RuniENKUlvE_clEv", "Run::{lambda}::operator()"},
      {"_ZNSt6vectorIiSaIiEE2atEm", "std::vector<int, std::allocator<int> >::at"},
      {"_ZN4shop5total17h0123456789abcdefE", "shop::total"},
      {"_Znonsense", "_Znonsense"},
  };
  for (const auto& [symbol, name] : kCases) EXPECT_EQ(FunctionName(symbol), name);
}

}  // namespace
}  // namespace treefall
