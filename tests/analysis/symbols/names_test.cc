#include "analysis/symbols/names.h"

#include <gtest/gtest.h>

#include "analysis/symbols/symbols.h"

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

TEST(FramesAtLocationsTest, KeepsWhatVersion1OfTheIssueKeysSaw) {
  v1::Frame frame;
  frame.mutable_native()->set_in_app(true);
  const std::vector<v1::Frame> frames =
      FramesAtLocations(frame, {{"net/http.(*conn).serve", "/usr/local/go/src/net/http/server.go"},
                                {"core::option::unwrap_failed"},
                                {"example.com/shop/cart.Add[go.shape.int]", "/src/cart/cart.go"},
                                {"_$LT$shop..Cart$u20$as$u20$core..fmt..Debug$GT$::fmt"},
                                {"abort"}});
  for (const int library : {0, 1})
    EXPECT_TRUE(!frames[library].in_app() && frames[library].v1_in_app());
  for (const int own : {2, 3}) EXPECT_TRUE(frames[own].in_app() && !frames[own].has_v1_in_app());
  EXPECT_FALSE(frames[4].in_app() || frames[4].has_v1_in_app());
  EXPECT_EQ(frames[3].function(), "<shop::Cart as core::fmt::Debug>::fmt");
  EXPECT_EQ(frames[3].v1_function(), "_$LT$shop..Cart$u20$as$u20$core..fmt..Debug$GT$::fmt");
}

}  // namespace
}  // namespace treefall
