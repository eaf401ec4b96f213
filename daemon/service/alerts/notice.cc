#include "daemon/service/alerts/notice.h"

#include <nlohmann/json.hpp>

namespace treefall::alerts {

// NOLINTBEGIN(readability-identifier-naming): the library names these.
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Notice, event, project, issue, type, message, place,
                                                reports, issue_json)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Message, id, made_unix_nanos, is_summary, notices,
                                                counts)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Waiting, is_new, project, issue)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(RuleState, cursor, held, last_held, sent_alone,
                                                summed_up, outbox, waiting, quiet_until)
// NOLINTEND(readability-identifier-naming)

std::string Encode(const RuleState& state) {
  return nlohmann::json(state).dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
}

RuleState Decode(const std::string& text) try {
  return nlohmann::json::parse(text).get<RuleState>();
} catch (const nlohmann::json::exception&) {
  return {};
}

}  // namespace treefall::alerts
