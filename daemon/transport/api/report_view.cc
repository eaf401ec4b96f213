// A report as its page shows it: with source to draw, and with a large group cut to what differs.
#include <algorithm>
#include <map>

#include "analysis/graph/generated.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/stack_key.h"
#include "analysis/render/common/frame_text.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/json/tree_json.h"
#include "analysis/tree/joint_tree.h"
#include "analysis/tree/leaf_report.h"
#include "common/status_macros.h"
#include "daemon/transport/api/api.h"
#include "daemon/transport/api/snippets.h"

namespace treefall::api {
namespace {

constexpr size_t kMostExceptions = 200;
constexpr size_t kMostMembers = 25;

// Keeps one member of each kind in each group. Returns how many each exception stands for.
class Trimmer {
 public:
  explicit Trimmer(v1::Report& report) : report_(report) { all_.Swap(report.mutable_exceptions()); }

  std::vector<uint64_t> Run() && {
    Keep(0);
    bool is_chain_cut = false;
    // NOLINTNEXTLINE(modernize-loop-convert): it grows meanwhile.
    for (size_t next = 0; next < kept_.size(); ++next) {
      v1::Exception& exception = *report_.add_exceptions() = all_[static_cast<int>(kept_[next])];
      const auto cause = exception.has_cause() ? Keep(exception.cause()) : std::nullopt;
      const auto context = exception.has_context() ? Keep(exception.context()) : std::nullopt;
      is_chain_cut |= (exception.has_cause() && !cause) || (exception.has_context() && !context);
      cause ? exception.set_cause(*cause) : exception.clear_cause();
      context ? exception.set_context(*context) : exception.clear_context();
      TrimMembers(exception);
    }
    if (is_chain_cut)
      report_.add_gaps(
          "the start of a chain, which is too long for this page; `treefall show` has it");
    return std::move(alike_);
  }

 private:
  std::optional<uint32_t> Keep(uint32_t index) {
    if (!places_.contains(index) && kept_.size() == kMostExceptions) return std::nullopt;
    const auto [place, is_new] = places_.try_emplace(index, kept_.size());
    if (is_new) {
      kept_.push_back(index);
      alike_.push_back(1);
    }
    return place->second;
  }

  // Members are alike if they, their chains and their only members were raised alike.
  std::string KindOf(uint32_t index, int depth = 0) const {
    constexpr int kDeepest = 4;
    const v1::Exception& exception = all_[static_cast<int>(index)];
    if (depth == kDeepest || exception.children_size() > 1) return std::to_string(index);
    std::string kind =
        exception.type() + " " + std::to_string(exception.has_stack() ? exception.stack() : -1);
    if (exception.has_cause()) kind += " from " + KindOf(exception.cause(), depth + 1);
    if (exception.has_context() && !exception.suppress_context())
      kind += " in " + KindOf(exception.context(), depth + 1);
    if (!exception.children().empty()) kind += " of " + KindOf(exception.children(0), depth + 1);
    return kind;
  }

  void TrimMembers(v1::Exception& group) {
    const std::vector<uint32_t> members(group.children().begin(), group.children().end());
    group.clear_children();
    std::map<std::string, uint32_t> by_kind;
    for (const uint32_t member : members) {
      const std::string kind = KindOf(member);
      if (const auto known = by_kind.find(kind); known != by_kind.end()) {
        ++alike_[known->second];
      } else if (const auto place = by_kind.size() < kMostMembers ? Keep(member) : std::nullopt) {
        group.add_children(by_kind[kind] = *place);
      } else {
        group.set_children_omitted(group.children_omitted() + 1);
      }
    }
  }

  v1::Report& report_;
  google::protobuf::RepeatedPtrField<v1::Exception> all_;
  std::map<uint32_t, uint32_t> places_;
  std::vector<uint32_t> kept_;
  std::vector<uint64_t> alike_;
};

// Moves the issue's own leaf to the front of each group around it, where it gives the page its
// title.
void PutFirst(const v1::Issue& issue, v1::Report& report) {
  std::optional<uint32_t> own;
  for (const RaisedLeaf& leaf : RaisedLeaves(report)) {
    if (report.exceptions(static_cast<int>(leaf.exception)).type() != issue.type()) continue;
    const v1::Frame* site =
        leaf.stack ? RaisingFrame(report.stacks(static_cast<int>(*leaf.stack))) : nullptr;
    const bool is_there =
        site != nullptr && site->function() == issue.function() && site->line() == issue.line();
    if (!own || is_there) own = leaf.exception;
    if (is_there) break;
  }
  if (!own) return;
  std::map<uint32_t, std::pair<uint32_t, int>>
      places;  // By member, its group and its place in that.
  for (std::vector<uint32_t> pending{0}; !pending.empty();) {
    const uint32_t group = pending.back();
    pending.pop_back();
    const auto& members = report.exceptions(static_cast<int>(group)).children();
    for (int i = 0; i < members.size(); ++i) {
      if (members[i] != 0 && places.try_emplace(members[i], group, i).second)
        pending.push_back(members[i]);
    }
  }
  for (auto at = places.find(*own); at != places.end(); at = places.find(at->second.first)) {
    auto& members =
        *report.mutable_exceptions(static_cast<int>(at->second.first))->mutable_children();
    std::rotate(members.begin(), members.begin() + at->second.second,
                members.begin() + at->second.second + 1);
  }
}

bool HasRemapped(const v1::Report& report) {
  const auto has_any = [](const v1::Stack& stack) {
    return std::ranges::any_of(stack.frames(), IsRemapped);
  };
  return has_any(report.trail()) || std::ranges::any_of(report.stacks(), has_any);
}

}  // namespace

absl::Status GetReportView(Call& call) {
  v1::GetReportRequest request;
  request.set_project(call.project);
  request.set_id(call.id);
  TREEFALL_ASSIGN(v1::GetReportResponse response, call.services.queries.GetReport(request));
  v1::Report& report = *response.mutable_report();
  const auto& issues = report.issues();
  auto issue = std::ranges::find(issues, call.request.Parameter("issue"));
  if (issue == issues.end()) issue = std::ranges::find(issues, response.issue());
  if (issue == issues.end()) issue = issues.begin();
  JsonWriter& json = call.json.BeginObject().Key("issue").Text(*issue);
  TREEFALL_ASSIGN(const auto neighbours, call.services.insights.GetNeighbours(report, *issue));
  json.Key("older").TextOrNull(neighbours.older).Key("newer").TextOrNull(neighbours.newer);
  json.Key("remapped").Bool(HasRemapped(report)).Key("leaves").Number(Leaves(report).size());

  if (call.Has("generated")) UseGeneratedLocations(report);
  TREEFALL_ASSIGN(const uint32_t leaf, call.Number("leaf", 0));
  if (leaf != 0) {
    TREEFALL_ASSIGN(report, LeafReport(report, leaf));
  }
  JointTree tree;
  if (!report.exceptions(0).children().empty()) tree.Add(report, 1);
  WriteNodes(tree.Finish(), json.Key("tree"));
  if (leaf == 0 && issues.size() > 1) {
    v1::GetIssueRequest asked;
    asked.set_project(report.project());
    asked.set_id(*issue);
    TREEFALL_ASSIGN(const auto details, call.services.queries.GetIssue(asked));
    PutFirst(details.issue(), report);
  }
  json.Key("alike").BeginArray();
  for (const uint64_t count : Trimmer(report).Run()) json.Number(count);
  Snippets snippets(report);
  json.EndArray().Key("report").Literal(
      FormatJson(report, [&](const v1::Frame& frame, JsonWriter& to) {
        const std::optional<size_t> index = snippets.Add(frame);
        to.Key("snippet").NumberIf(index.has_value(), index.value_or(0));
      }));
  snippets.Write(json.Key("snippets"));
  json.EndObject();
  return absl::OkStatus();
}

}  // namespace treefall::api
