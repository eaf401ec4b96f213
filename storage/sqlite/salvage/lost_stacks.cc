#include "storage/sqlite/salvage/lost_stacks.h"

#include <algorithm>
#include <ranges>

#include "absl/container/flat_hash_set.h"
#include "common/status_macros.h"
#include "storage/model/records.h"
#include "storage/model/report_body.h"

namespace treefall::sqlite {
namespace {

using Frames = std::vector<std::shared_ptr<const FrameRecord>>;

std::shared_ptr<const FrameRecord> LostFrame() {
  v1::Frame frame;
  frame.set_file("<lost>");
  frame.set_function("<lost>");
  return std::make_shared<const FrameRecord>(frame, nullptr);
}

// Reads frames outward from `node`. Returns whether it reached the outermost.
absl::StatusOr<bool> ReadFrames(Connection& connection, int64_t project, ContentId node,
                                Frames& frames) {
  for (absl::flat_hash_set<ContentId> seen; node != 0;) {
    if (!seen.insert(node).second) return false;
    TREEFALL_TRY(connection.ForEach(
        "SELECT outer_node, frame, f.message, c.id FROM nodes n"
        " LEFT JOIN frames f ON f.project = n.project AND f.id = frame"
        " LEFT JOIN codes c ON c.project = n.project AND c.id = code"
        " WHERE n.project = ? AND n.id = ?",
        {project, Signed(node)}, [&](const Row& row) {
          node = row.Integer(0);
          v1::Frame frame;
          const bool is_whole = row.Parse(2, "frame", frame).ok() &&
                                Signed(IdOfContent(row.Bytes(2))) == row.Integer(1) &&
                                (frame.code() == 0 || frame.has_remapping() ||
                                 Signed(frame.code()) == row.Integer(3));
          frames.push_back(is_whole ? std::make_shared<const FrameRecord>(frame, nullptr)
                                    : LostFrame());
        }));
  }
  return true;
}

absl::Status WriteNodes(Connection& connection, int64_t project, const StackRecord& stack) {
  for (const auto& [id, outer, frame] : stack.nodes()) {
    TREEFALL_TRY(connection.Run("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?, ?)",
                                {project, Signed(id), Signed(outer), Signed(frame->id)}));
    TREEFALL_TRY(connection.Run("INSERT OR IGNORE INTO frames VALUES (?, ?, NULL, ?)",
                                {project, Signed(frame->id), frame->encoded}));
  }
  return absl::OkStatus();
}

}  // namespace

bool StackDepths::Add(const v1::Report& report) {
  constexpr uint32_t kMaxIndex = 1 << 20;
  bool is_plausible = true;
  const auto need = [&](uint32_t stack, uint32_t frame) {
    is_plausible = is_plausible && stack < kMaxIndex && frame < kMaxIndex;
    if (!is_plausible) return;
    if (stack >= frames.size()) frames.resize(stack + 1, 1);
    frames[stack] = std::max(frames[stack], frame + 1);
  };
  const auto add = [&](const auto& owner) {
    if (owner.has_stack()) need(owner.stack(), 0);
    for (const v1::Locals& locals : owner.locals()) need(owner.stack(), locals.frame());
  };
  for (const auto* exceptions : {&report.exceptions(), &report.enclosing()}) {
    for (const v1::Exception& exception : *exceptions) {
      add(exception);
      if (!exception.has_stack()) continue;
      for (const v1::Crossing& crossing : exception.crossings())
        need(exception.stack(), crossing.frame());
    }
  }
  for (const v1::Thread& thread : report.threads()) add(thread);
  for (const v1::Task& task : report.tasks()) add(task);
  return is_plausible;
}

absl::StatusOr<bool> ReplaceLostFrames(Connection& connection, int64_t project, int64_t pattern,
                                       const StackDepths& depths) {
  TREEFALL_ASSIGN(const std::string packed,
                  connection.String("SELECT stacks FROM outlines WHERE pattern = ?", {pattern}));
  const absl::StatusOr<std::string> before = Unpack(packed);
  const std::vector<uint64_t> stacks = SplitIds(before.value_or(""));
  std::string after;
  for (size_t i = 0; i < std::max(stacks.size(), depths.frames.size()); ++i) {
    Frames frames;
    bool is_complete = false;
    if (i < stacks.size()) {
      TREEFALL_ASSIGN(is_complete, ReadFrames(connection, project, stacks[i], frames));
    }
    // Locals are by a frame's index, so with this many none is shown under the wrong frame.
    if (!is_complete)
      frames.insert(frames.end(), i < depths.frames.size() ? depths.frames[i] : 1, LostFrame());
    StackRecord stack;
    for (const auto& frame : frames | std::views::reverse) stack.Append(frame);
    if (!is_complete || stack.id() != stacks[i])
      TREEFALL_TRY(WriteNodes(connection, project, stack));
    AppendId(stack.id(), after);
  }
  if (before.ok() && *before == after) return false;
  TREEFALL_TRY(
      connection.Run("UPDATE outlines SET stacks = ? WHERE pattern = ?", {Pack(after), pattern}));
  return true;
}

}  // namespace treefall::sqlite
