#pragma once

#include <string>
#include <utility>
#include <vector>

#include "agent/core/draft.h"
#include "agent/core/encoder.h"
#include "agent/core/outbox.h"

namespace treefall::agent {

using Tags = std::vector<std::pair<std::string, std::string>>;

struct Settings {
  Delivery delivery;
  Origin origin;
  Limits limits;
  std::vector<std::string> secret_names;
  // Packages, and whole paths of folders.
  std::vector<std::string> in_app;
  bool locals = true;
  bool source = true;
  bool columns = true;
  size_t max_source_bytes = size_t{4} << 20;
};

// From the TREEFALL_ variables. `programs` is the folder of the courier and the inspector. A number
// that is none keeps its default.
Settings SettingsFromEnvironment(const std::string& programs);

// For where nothing else names a project. It is "default" if the token is not for one.
void UseProjectOfToken(Settings& settings);

// The program may change its folder later.
void MakePathsWhole(Settings& settings);

// Empty if they can work.
std::string WhatIsWrong(const Settings& settings);

// The environment in which SettingsFromEnvironment gives `settings`.
std::vector<std::string> EnvironmentFor(const Settings& settings);

std::string InspectorOf(const Settings& settings);

// Tags as one text with no NUL, short enough for a variable, and back.
inline constexpr char kTagsVariable[] = "TREEFALL_NATIVE_TAGS";
std::string EncodeTags(const Tags& tags);
Tags ParseTags(const std::string& text);

}  // namespace treefall::agent
