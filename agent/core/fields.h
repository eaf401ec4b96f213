// The field numbers of the treefall.v1 messages that an agent writes. An agent cannot use the
// generated classes, because a second libprotobuf would clash with the host program's.
#pragma once

#include <protozero/pbf_writer.hpp>
#include <string_view>

namespace treefall::agent::field {

using Tag = protozero::pbf_tag_type;

namespace source {
enum : Tag { kHash = 1, kText, kLineEnds };
}
namespace line_table {
enum : Tag { kFormat = 1, kFirstLine, kTable, kPositions = 5 };
}
namespace code {
enum : Tag {
  kNumber = 1,
  kFile,
  kFunction,
  kQualifiedName,
  kModule,
  kInApp,
  kLines,
  kSource,
  kSourceState,
  kOmitColumns,
  kLineage,
  kInstructions,
  kSynthetic,
  kV1InApp
};
}
namespace ancestor {
enum : Tag { kPath = 1, kText, kSourceMap, kMadeFrom = 5 };
}
namespace instruction {
enum : Tag { kOffset = 1, kOperation, kArgument, kNames, kStackEffect, kJumpTarget };
}
namespace origin {
enum : Tag { kHost = 1, kRelease, kEnvironment, kRuntimeName, kRuntimeVersion, kAgent };
}
namespace report {
enum : Tag {
  kId = 1,
  kTime,
  kExceptions,
  kStacks,
  kThreads,
  kPid,
  kLevel,
  kMechanism,
  kTags,
  kFingerprint,
  kBreadcrumbs,
  kCuts,
  kPython,
  kOrigin,
  kEnclosing,
  kTrail,
  kTrailOff,
  kModules = 19,
  kDetails = 21,
  kTransaction
};
}
namespace exception {
enum : Tag {
  kType = 1,
  kModule,
  kMessage,
  kStack,
  kCause,
  kContext,
  kSuppressContext,
  kChildren,
  kChildrenOmitted,
  kNotes,
  kLocals,
  kCrossings,
  kStandIn,
  kNotesAreRepr = 16,
  kIsFalse,
  kSuggestion,
  kSyntaxError
};
}
namespace crossing {
enum : Tag { kKind = 1, kFrame, kName };
}
namespace syntax_error {
enum : Tag { kFilename = 1, kLine, kEndLine, kOffset, kEndOffset, kText, kMsg };
}
namespace python {
enum : Tag { kTracebackLimit = 1, kBackport };
}
namespace stack {
enum : Tag { kRaw = 1, kFrames };
}
namespace frame {
enum : Tag {
  kFile = 1,
  kFunction,
  kLanguage = 5,
  kInApp,
  kLine,
  kOmittedBefore = 14,
  kAddress = 17,
  kNative = 19,
  kV1InApp = 23
};
}
namespace native {
enum : Tag { kBinary = 1, kBuildId, kInApp, kIsReturn };
}
namespace module {
enum : Tag { kPath = 1, kBuildId, kBias, kWithSource };
}
namespace raw_frames {
enum : Tag { kCodes = 1, kOffsets, kLines, kRepeats, kOmitted, kOmittedAt };
}
namespace locals {
enum : Tag { kFrame = 1, kVariables };
}
namespace thread {
enum : Tag { kId = 1, kName, kCrashed, kStack, kLocals = 6 };
}
namespace breadcrumb {
enum : Tag { kTime = 1, kMessage, kCategory, kLevel, kData };
}
namespace pair {
enum : Tag { kName = 1, kValue };
}
namespace cut {
enum : Tag { kLimit = 1, kCount };
}

// Omits an empty value, as proto3 does.
inline void AddBytes(protozero::pbf_writer& message, Tag tag, std::string_view bytes) {
  if (!bytes.empty()) message.add_bytes(tag, bytes.data(), bytes.size());
}

}  // namespace treefall::agent::field
