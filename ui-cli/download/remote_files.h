// Downloads the binaries and debug files that `core` and `attach` do not find on this host.
#pragma once

#include "analysis/symbols/elf_file.h"
#include "ui-cli/command_line/settings.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {

// The result asks the daemon for its uploads, and then the servers in DEBUGINFOD_URLS. It connects
// only when it is called. A server that fails gets one warning, and is not asked again. The
// arguments must outlive the result.
FetchFile RemoteFileFetcher(const Settings& settings, Console& console);
// Likewise, but asks only the servers in DEBUGINFOD_URLS.
FetchFile DebuginfodFetcher(Console& console);

}  // namespace treefall::cli
