// Finds the greenlets that wait on gevent's objects. Their methods are compiled and have no frames,
// but each object lists the greenlets that it will wake.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "agent/inspect/python_reader.h"

namespace treefall::inspect {

// Returns a kind such as "gevent.Event", or "" if greenlets cannot wait on this object.
std::string_view GeventKindOf(PythonObjects& objects, uint64_t object);

// Returns the greenlets that wait on such an object. The list may have other objects too.
std::vector<uint64_t> GeventWaiters(const PythonReader& python, uint64_t object);

}  // namespace treefall::inspect
