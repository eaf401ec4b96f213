// The settings that every agent shares, and how they pass to the inspector through the environment.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "agent/core/delivery.h"
#include "agent/core/draft.h"
#include "agent/core/encoder.h"

namespace treefall::agent {

using Tags = std::vector<std::pair<std::string, std::string>>;

struct Settings {
  Delivery delivery;
  Origin origin;
  Limits limits;
  std::vector<std::string> secret_names, not_secret_names;
  // Package names, and absolute paths of folders.
  std::vector<std::string> in_app, in_app_exclude;
  bool locals = true;
  bool context = true;  // Whether a crash has the user, the request and the breadcrumbs.
  bool source = true;
  bool columns = true;
  size_t max_source_bytes = size_t{4} << 20;
};

// Reads the TREEFALL_ variables. `programs` is the folder that holds the courier and the inspector.
// A malformed number keeps its default.
Settings SettingsFromEnvironment(const std::string& programs);

// Sets the project to the one that the token belongs to, or to "default". Call it when nothing else
// names a project.
void UseProjectOfToken(Settings& settings);

// Makes the paths absolute, because the program may change its working directory later.
void MakePathsAbsolute(Settings& settings);

// Returns a message that says what is wrong with the settings, or "" if they are valid.
std::string ValidateSettings(const Settings& settings);

// Returns an environment from which SettingsFromEnvironment would read `settings`.
std::vector<std::string> EnvironmentFor(const Settings& settings);

std::string InspectorPath(const Settings& settings);

// Tags reach the inspector in this encoding. It has no NUL, and omits the tags that would make it
// too long.
std::string EncodeTags(const Tags& tags);
Tags ParseTags(const std::string& text);

}  // namespace treefall::agent
