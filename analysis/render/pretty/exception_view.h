// Draws an exception's type, message and notes for the `pretty` format.
#pragma once

#include <string_view>

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Returns "module.Type". The modules `builtins` and `__main__` are omitted.
TextLine FormatTypeName(std::string_view module, std::string_view type, Style style);

// "Type: message" on one line of at most `width` cells.
TextLine Headline(std::string_view type, std::string_view message, int width);
TextLine Headline(const v1::Exception& exception, int width);

// Draws what follows an exception's frames: the location of a syntax error, the type and the whole
// message, the suggestion and the notes.
void DrawException(const v1::Exception& exception, const PrettyFormatOptions& options, Page& page);

}  // namespace treefall
