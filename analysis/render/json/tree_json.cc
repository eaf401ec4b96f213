#include "analysis/render/json/tree_json.h"

#include <vector>

#include "analysis/render/common/facts.h"

namespace treefall {
namespace {

void WriteSample(const std::string& name,
                 const google::protobuf::RepeatedPtrField<std::string>& texts, bool more,
                 JsonWriter& json) {
  json.Key(name).BeginArray();
  for (const std::string& text : texts) json.Text(text);
  json.EndArray().Key("more_" + name).Bool(more);
}

std::vector<std::string> ObjectsOf(const v1::Tree& tree) {
  const std::vector<uint64_t> members_omitted = MembersOmitted(tree);
  std::vector<std::string> objects;
  for (int index = 0; index < tree.nodes_size(); ++index) {
    const v1::TreeNode& node = tree.nodes(index);
    JsonWriter json;
    json.BeginObject();
    json.Key("node").Number(index);
    json.Key("parent").NumberIf(node.has_parent(), node.parent());
    json.Key("file").TextOrNull(node.file());
    json.Key("function").TextOrNull(node.function());
    json.Key("line").NumberIf(node.has_line(), node.line());
    json.Key("count").Number(node.count());
    json.Key("module").TextOrNull(node.module());
    if (node.has_type()) {
      json.Key("type").Text(node.type());
      WriteSample("messages", node.messages(), node.more_messages(), json);
      json.Key("children_omitted").Number(members_omitted[index]);
    } else {
      json.Key("in_app").Bool(node.in_app());
      json.Key("cycle_frames").Number(node.cycle_frames());
      json.Key("cycle_turns").Number(node.cycle_turns());
    }
    json.Key("omitted_before").Number(node.omitted_before());
    json.Key("crossing").TextOrNull(CrossingName(node.crossing()));
    WriteSample("tasks", node.tasks(), node.more_tasks(), json);
    json.EndObject();
    objects.push_back(std::move(json).Finish());
  }
  return objects;
}

}  // namespace

std::string FormatJsonLines(const v1::Tree& tree) {
  std::string lines;
  for (const std::string& object : ObjectsOf(tree)) lines += object + "\n";
  return lines;
}

void WriteNodes(const v1::Tree& tree, JsonWriter& json) {
  json.BeginArray();
  for (const std::string& object : ObjectsOf(tree)) json.Literal(object);
  json.EndArray();
}

}  // namespace treefall
