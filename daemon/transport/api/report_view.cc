// A report as the dashboard shows it: with source snippets, and with the similar members of a large
// group collapsed.
#include <algorithm>
#include <map>

#include "absl/strings/str_cat.h"
#include "analysis/graph/frames.h"
#include "analysis/graph/leaves.h"
#include "analysis/grouping/stack_key.h"
#include "analysis/render/common/report_fields.h"
#include "analysis/render/json/json_format.h"
#include "analysis/render/pretty/snippet.h"
#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"
#include "analysis/tree/joint_tree.h"
#include "analysis/tree/leaf_report.h"
#include "common/status_macros.h"
#include "daemon/transport/api/api.h"

namespace treefall::api {
namespace {

constexpr size_t kMaxExceptions = 200;
constexpr size_t kMaxMembers = 25;
constexpr size_t kMaxSnippetBytes = size_t{4} << 20;  // For all the snippets of a report.
constexpr int64_t kContextLines = 3;
constexpr int64_t kMaxMarkedLines = 12;
constexpr size_t kMaxLineBytes = 400;

std::string_view NameOf(Style style) {
  return style == Style::kKeyword  ? "keyword"
         : style == Style::kString ? "string"
         : style == Style::kNumber ? "number"
         : style == Style::kFaint  ? "comment"
                                   : "";
}

// The source lines around a report's frames. Each line is split into spans by syntax and by the
// failing expression, so that the page need not count columns. The report must outlive this object.
class Snippets {
 public:
  explicit Snippets(const v1::Report& report) : sources_(report) {}

  // Returns the index of the frame's snippet, or nothing if it has no source or the limit on
  // snippets is reached.
  std::optional<size_t> Add(const v1::Frame& frame);
  void Write(JsonWriter& json) const;

 private:
  std::string Encode(const v1::Frame& frame, const SourceLines& lines);

  ReportSources sources_;
  std::map<std::string, std::vector<Style>> styles_;  // By source.
  std::map<std::string, size_t> indexes_;
  std::vector<std::string> encoded_;
  size_t bytes_ = 0;
};

std::optional<size_t> Snippets::Add(const v1::Frame& frame) {
  const SourceLines* lines = SourceChanged(frame) ? nullptr : sources_.For(frame);
  if (lines == nullptr || lines->Line(frame.line()).empty()) return std::nullopt;
  const std::string key = absl::StrCat(
      frame.source(), frame.source_line_offset(), " ", frame.line(), " ", frame.end_line(), " ",
      frame.has_column() ? frame.column() : -1, " ", frame.end_column());
  if (!indexes_.contains(key) && bytes_ > kMaxSnippetBytes) return std::nullopt;
  const auto [known, is_new] = indexes_.try_emplace(key, encoded_.size());
  if (is_new) bytes_ += encoded_.emplace_back(Encode(frame, *lines)).size();
  return known->second;
}

std::string Snippets::Encode(const v1::Frame& frame, const SourceLines& lines) {
  const auto [styled, is_new] = styles_.try_emplace(frame.source());
  if (is_new) styled->second = Highlight(frame, lines);
  const std::vector<Style>& styles = styled->second;

  const int64_t line = frame.line();
  const int64_t end_line = std::clamp<int64_t>(frame.end_line(), line, lines.last_line());
  const char* const top = lines.text().data();
  const auto offset = [&](int64_t number, std::optional<int32_t> column) -> size_t {
    const std::string_view text = WithoutTerminator(lines.Line(number));
    const int64_t bytes = column ? BytesOfColumn(frame, text, *column) : std::ssize(text);
    return text.data() - top + std::clamp<int64_t>(bytes, 0, std::ssize(text));
  };
  const size_t from = frame.has_column() ? offset(line, frame.column()) : 0;
  const size_t to = !frame.has_column()      ? 0
                    : frame.has_end_column() ? offset(end_line, frame.end_column())
                                             : offset(end_line, std::nullopt);

  JsonWriter json;
  const int64_t first = std::max(line - kContextLines, lines.first_line());
  const int64_t last = std::min<int64_t>(std::min(end_line, line + kMaxMarkedLines) + kContextLines,
                                         lines.last_line());
  json.BeginObject().Key("first_line").Number(first).Key("lines").BeginArray();
  for (int64_t number = first; number <= last; ++number) {
    const std::string_view whole = WithoutTerminator(lines.Line(number));
    const int64_t focus = number == line ? static_cast<int64_t>(from) - (whole.data() - top) : 0;
    const std::string_view shown = WindowAround(whole, focus, kMaxLineBytes);
    const size_t indent =
        whole.data() - top + std::min(whole.find_first_not_of(" \t"), whole.size());
    const auto kind = [&](size_t at) {
      return std::pair(at < styles.size() ? styles[at] : Style::kPlain,
                       at >= std::max(from, indent) && at < to);
    };
    const auto write = [&](std::string_view text, Style style, bool is_marked) {
      json.BeginArray().Text(text).Text(NameOf(style)).Bool(is_marked).EndArray();
    };
    json.BeginArray();
    if (shown.begin() != whole.begin()) write("…", Style::kFaint, false);
    const size_t end = shown.data() - top + shown.size();
    for (size_t at = shown.data() - top, next = at; at < end; at = next) {
      // A span must not end inside a UTF-8 character.
      while (next < end && (kind(next) == kind(at) || (top[next] & 0xc0) == 0x80)) ++next;
      write({top + at, next - at}, kind(at).first, kind(at).second);
    }
    if (shown.end() != whole.end()) write("…", Style::kFaint, false);
    json.EndArray();
  }
  json.EndArray().EndObject();
  return std::move(json).Finish();
}

void Snippets::Write(JsonWriter& json) const {
  json.BeginArray();
  for (const std::string& snippet : encoded_) json.Literal(snippet);
  json.EndArray();
}

// Keeps one of each set of similar members in each group. Run returns, for each exception that is
// kept, how many it represents.
class Trimmer {
 public:
  explicit Trimmer(v1::Report& report) : report_(report) { all_.Swap(report.mutable_exceptions()); }

  std::vector<uint64_t> Run() && {
    Keep(0);
    bool is_chain_cut = false;
    // NOLINTNEXTLINE(modernize-loop-convert): `kept_` grows during the loop.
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
    return std::move(counts_);
  }

 private:
  std::optional<uint32_t> Keep(uint32_t index) {
    if (!new_indexes_.contains(index) && kept_.size() == kMaxExceptions) return std::nullopt;
    const auto [position, is_new] = new_indexes_.try_emplace(index, kept_.size());
    if (is_new) {
      kept_.push_back(index);
      counts_.push_back(1);
    }
    return position->second;
  }

  // Two members are similar if they have the same type and stack, and so do their causes, their
  // contexts and their single members.
  std::string SignatureOf(uint32_t index, int depth = 0) const {
    constexpr int kMaxDepth = 4;
    const v1::Exception& exception = all_[static_cast<int>(index)];
    if (depth == kMaxDepth || exception.children_size() > 1) return std::to_string(index);
    std::string signature = exception.type().substr(0, kMaxLineBytes) + " " +
                            std::to_string(exception.has_stack() ? exception.stack() : -1);
    if (exception.has_cause()) signature += " from " + SignatureOf(exception.cause(), depth + 1);
    if (exception.has_context() && !exception.suppress_context())
      signature += " in " + SignatureOf(exception.context(), depth + 1);
    if (!exception.children().empty())
      signature += " of " + SignatureOf(exception.children(0), depth + 1);
    return signature;
  }

  void TrimMembers(v1::Exception& group) {
    const std::vector<uint32_t> members(group.children().begin(), group.children().end());
    group.clear_children();
    std::map<std::string, uint32_t> by_signature;
    for (const uint32_t member : members) {
      const std::string signature = SignatureOf(member);
      if (const auto known = by_signature.find(signature); known != by_signature.end()) {
        ++counts_[known->second];
      } else if (const auto position =
                     by_signature.size() < kMaxMembers ? Keep(member) : std::nullopt) {
        group.add_children(by_signature[signature] = *position);
      } else {
        group.set_children_omitted(group.children_omitted() + 1);
      }
    }
  }

  v1::Report& report_;
  google::protobuf::RepeatedPtrField<v1::Exception> all_;
  std::map<uint32_t, uint32_t> new_indexes_;
  std::vector<uint32_t> kept_;
  std::vector<uint64_t> counts_;
};

// Moves the issue's leaf to the front of each group that contains it, because the first leaf gives
// the page its title.
void PutFirst(const v1::Issue& issue, v1::Report& report) {
  std::optional<uint32_t> issue_leaf;
  for (const RaisedLeaf& leaf : RaisedLeaves(report)) {
    if (report.exceptions(static_cast<int>(leaf.exception)).type() != issue.type()) continue;
    const v1::Frame* site =
        leaf.stack ? RaisingFrame(report.stacks(static_cast<int>(*leaf.stack))) : nullptr;
    const bool is_same_site =
        site != nullptr && site->function() == issue.function() && site->line() == issue.line();
    if (!issue_leaf || is_same_site) issue_leaf = leaf.exception;
    if (is_same_site) break;
  }
  if (!issue_leaf) return;
  // For each member, its group and its index in that group.
  std::map<uint32_t, std::pair<uint32_t, int>> parents;
  for (std::vector<uint32_t> pending{0}; !pending.empty();) {
    const uint32_t group = pending.back();
    pending.pop_back();
    const auto& members = report.exceptions(static_cast<int>(group)).children();
    for (int i = 0; i < members.size(); ++i) {
      if (members[i] != 0 && parents.try_emplace(members[i], group, i).second)
        pending.push_back(members[i]);
    }
  }
  for (auto at = parents.find(*issue_leaf); at != parents.end();
       at = parents.find(at->second.first)) {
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
  request.set_reads_line_offsets(true);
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

  if (call.HasFlag("generated")) UseGeneratedLocations(report);
  TREEFALL_ASSIGN(const uint32_t leaf, call.Number("leaf", 0));
  if (leaf != 0) {
    TREEFALL_ASSIGN(report, LeafReport(report, leaf));
  }
  JointTree tree;
  if (!report.exceptions(0).children().empty()) tree.Add(report, 1);
  WriteNodes(tree.Finish(), json.Key("tree"));
  if (leaf == 0 && issues.size() > 1) {
    v1::GetIssueRequest issue_request;
    issue_request.set_project(report.project());
    issue_request.set_id(*issue);
    TREEFALL_ASSIGN(const auto details, call.services.queries.GetIssue(issue_request));
    PutFirst(details.issue(), report);
  }
  json.Key("alike").BeginArray();
  for (const uint64_t count : Trimmer(report).Run()) json.Number(count);
  Snippets snippets(report);
  const auto add_snippet = [&](const v1::Frame& frame, JsonWriter& to) {
    const std::optional<size_t> index = snippets.Add(frame);
    to.Key("snippet").NumberIf(index.has_value(), index.value_or(0));
  };
  json.EndArray().Key("report").Literal(
      FormatJson(report, MaxRenderedBytes(report), add_snippet, /*in_groups=*/true));
  snippets.Write(json.Key("snippets"));
  json.EndObject();
  return absl::OkStatus();
}

}  // namespace treefall::api
