#include "daemon/service/alerts/message_text.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/terminal_text.h"
#include "common/text/unicode.h"

namespace treefall::alerts {

std::string OneLine(std::string_view text) {
  constexpr size_t kMaxBytes = 200;
  const std::string_view kept = Utf8Prefix(text, kMaxBytes);
  return EscapeControls(kept) + (kept.size() < text.size() ? "…" : "");
}

std::string Headline(const Notice& notice) {
  const char* what = notice.event() == "new"     ? "New issue"
                     : notice.event() == "spike" ? "Spike"
                                                 : "Regression";
  return absl::StrCat(what, " in ", notice.project());
}

std::string ErrorText(const Notice& notice) {
  return absl::StrCat(notice.type(), notice.type().empty() || notice.message().empty() ? "" : ": ",
                      notice.message());
}

std::string LocationAndCount(const Notice& notice) {
  return absl::StrCat(notice.place(), notice.place().empty() ? "" : ", ",
                      CountOf(notice.reports(), "report"));
}

std::string Title(const Message& message) {
  if (!message.is_summary()) {
    return absl::StrCat(Headline(message.notices(0)), ": ", ErrorText(message.notices(0)));
  }
  std::vector<std::string> parts;
  parts.reserve(message.counts().size());
  for (const auto& [event, count] : SortedCounts(message)) {
    parts.push_back(CountOf(count, event == "new"     ? "new issue"
                                   : event == "spike" ? "spike"
                                                      : "regression"));
  }
  return absl::StrJoin(parts, ", ");
}

std::string LinkOf(const Notice& notice, const std::string& base_url) {
  return absl::StrCat(base_url, "/issues/", notice.issue());
}

}  // namespace treefall::alerts
