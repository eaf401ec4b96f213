// Source files and large codes that the segments of a spool share, so that many runs of one job
// store each once.
//
// A writer reads ControlBlock::removing_sources after its segment exists, and shares sources only
// if that is clear. The courier sets it, seals every segment, and then deletes the files that no
// segment names. So either the courier sees a writer's reference, or the writer's append fails.
#pragma once

#include <string>
#include <string_view>

#include "agent/spool/system.h"

namespace treefall::spool {

// `code` is an encoded treefall.v1.Code without its number.
std::string HashOfCode(std::string_view code);

// `hash` is a treefall.v1.Source's, or a HashOfCode.
std::string SharedSourcePath(const std::string& folder, std::string_view hash);

// Whether the file exists and is as long as `source`, the encoded message.
bool HasSharedSource(const std::string& path, std::string_view source);
bool WriteSharedSource(const std::string& path, std::string_view source);

// The file has no checksum. The daemon checks a source against its hash, and the courier a code.
// Returns "" if it cannot be read.
std::string ReadSharedSource(const std::string& path);

}  // namespace treefall::spool
