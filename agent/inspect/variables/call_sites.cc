#include "agent/inspect/variables/call_sites.h"

#include <algorithm>

namespace treefall::variables {
namespace {

constexpr size_t kMaxScopesWithCalls = 5000;

// DWARF 5 made standard what was a GNU extension, with other tags and attributes.
bool IsCallSite(const Die& die) {
  return die.tag() == DW_TAG_call_site || die.tag() == DW_TAG_GNU_call_site;
}

}  // namespace

Die CallSiteOf(const Frame& caller) {
  for (const Die& scope : caller.scopes) {
    for (const Die& site : scope.Children()) {
      if (!IsCallSite(site)) continue;
      std::optional<Dwarf_Attribute> end =
          site.Attribute(site.tag() == DW_TAG_call_site ? DW_AT_call_return_pc : DW_AT_low_pc);
      Dwarf_Addr address = 0;
      if (end && dwarf_formaddr(&*end, &address) == 0 && address + caller.bias == caller.pc)
        return site;
    }
  }
  return {};
}

bool MayTailCallItself(const Die& function) {
  std::vector<Die> scopes{function};
  for (size_t next = 0; next < scopes.size(); ++next) {
    if (scopes.size() > kMaxScopesWithCalls) return true;
    for (const Die& child : scopes[next].Children()) {
      if (child.tag() == DW_TAG_lexical_block || child.tag() == DW_TAG_inlined_subroutine) {
        scopes.push_back(child);
      } else if (child.Has(DW_AT_call_tail_call) || child.Has(DW_AT_GNU_tail_call)) {
        const Die callee = child.Reference(child.tag() == DW_TAG_call_site ? DW_AT_call_origin
                                                                           : DW_AT_abstract_origin);
        if (callee.Ranges().empty() || callee.id() == function.id()) return true;
        if (std::ranges::count(scopes, callee.id(), &Die::id) == 0) scopes.push_back(callee);
      }
    }
  }
  return false;
}

}  // namespace treefall::variables
