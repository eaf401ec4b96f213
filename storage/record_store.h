// Keeps small mutable things, such as tokens and the state of alerts, as protobuf messages under a
// kind, a project and a key. To add a kind, add a message to storage/model/stored.proto and use
// Records<ThatMessage>. Backup, migration and the deletion of a project then cover it.
#pragma once

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "common/status_macros.h"
#include "storage/model/responses.h"
#include "treefall/model/stored.pb.h"

namespace treefall {

struct RecordId {
  std::string kind;
  std::string project;  // Empty for a record of the whole store.
  std::string key;
};

struct Record {
  RecordId id;
  std::string value;
};

// Stores records as bytes. Services use it through Records, below. Each daemon of a cluster keeps
// all records in memory, so records must be few and small. The last write to a record wins.
class RecordStore {
 public:
  virtual ~RecordStore() = default;

  virtual absl::StatusOr<std::optional<std::string>> GetRecord(const RecordId& id) = 0;
  // Adds or replaces the record. Its project exists from then on.
  virtual absl::Status PutRecord(const Record& record) = 0;
  // Does nothing if there is no such record.
  virtual absl::Status DeleteRecord(const RecordId& id) = 0;
  // Returns the records in order of key.
  virtual absl::StatusOr<std::vector<Record>> ListRecords(const std::string& kind,
                                                          const std::string& project) = 0;
};

// The records of one message type, in one project or in none. The store must outlive this object.
template <typename Message>
class Records {
 public:
  explicit Records(RecordStore& store, std::string project = "")
      : store_(store), project_(std::move(project)) {}

  static const std::string& Kind() { return Message::descriptor()->full_name(); }

  // Returns an empty message if there is no such record.
  absl::StatusOr<Message> Get(const std::string& key) const {
    TREEFALL_ASSIGN(const auto value, store_.GetRecord({Kind(), project_, key}));
    return Parse(value.value_or(""));
  }

  absl::Status Put(const std::string& key, const Message& message) const {
    return store_.PutRecord({{Kind(), project_, key}, message.SerializeAsString()});
  }

  absl::Status Delete(const std::string& key) const {
    return store_.DeleteRecord({Kind(), project_, key});
  }

  // Returns the messages in order of key.
  absl::StatusOr<std::vector<Message>> List() const {
    TREEFALL_ASSIGN(const std::vector<Record> records, store_.ListRecords(Kind(), project_));
    std::vector<Message> messages;
    for (const Record& record : records) {
      TREEFALL_ASSIGN(messages.emplace_back(), Parse(record.value));
    }
    return messages;
  }

 private:
  static absl::StatusOr<Message> Parse(const std::string& value) {
    Message message;
    if (!message.ParseFromString(value)) return Damaged("record");
    return message;
  }

  RecordStore& store_;
  const std::string project_;
};

// Returns an empty string if the setting was never put.
inline absl::StatusOr<std::string> GetSetting(RecordStore& store, const std::string& name) {
  TREEFALL_ASSIGN(const stored::Setting setting, Records<stored::Setting>(store).Get(name));
  return setting.value();
}

inline Record SettingRecord(const std::string& name, const std::string& value) {
  stored::Setting setting;
  setting.set_value(value);
  return {{Records<stored::Setting>::Kind(), "", name}, setting.SerializeAsString()};
}

inline absl::Status PutSetting(RecordStore& store, const std::string& name,
                               const std::string& value) {
  return store.PutRecord(SettingRecord(name, value));
}

}  // namespace treefall
