// SPDX-License-Identifier: GPL-2.0-or-later
#include <fstream>

#include "base/error.hpp"
#include "packed.hpp"

namespace dedup::bench {
namespace {

template <typename Item>
void put(std::ostream& file, std::span<const Item> items) {
  file.write(reinterpret_cast<const char*>(items.data()), items.size_bytes());
}

template <typename Item>
bool get(std::istream& file, std::span<Item> items) {
  return file.read(reinterpret_cast<char*>(items.data()), items.size_bytes()).good();
}

bool get_list(std::istream& file, RequestList& list) {
  uint64_t count = 0;
  if (!get<uint64_t>(file, {&count, 1}) || count > kMostRequests) return false;
  std::vector<Content> contents;
  for (Request request{}; count > 0; --count) {
    if (!get<Request>(file, {&request, 1}) || request.blocks > 1 << 16) return false;
    if (request.write) {
      contents.resize(request.blocks);
      if (!get<Content>(file, contents)) return false;
      list.add_write(request.time_ns, request.block, contents);
    } else {
      list.add_read(request.time_ns, request.block, request.blocks);
    }
  }
  return true;
}

}  // namespace

void save_packed(const Workload& workload, const std::string& path) {
  std::ofstream file(path, std::ios::binary);
  for (const RequestList* list : {&workload.set_up, &workload.measured}) {
    const uint64_t count = list->requests.size();
    put<uint64_t>(file, {&count, 1});
    for (const Request& request : list->requests) {
      put<Request>(file, {&request, 1});
      if (request.write) put(file, list->contents(request));
    }
  }
  if (!file.flush()) throw Error("Cannot write " + path);
}

Workload load_packed(const std::string& path) {
  std::vector<char> buffer(1 << 19);
  std::ifstream file;
  file.rdbuf()->pubsetbuf(buffer.data(), buffer.size());
  file.open(path, std::ios::binary);
  Workload workload{.name = path};
  if (!get_list(file, workload.set_up) || !get_list(file, workload.measured)) {
    throw Error(path + " is missing, or is no packed workload");
  }
  return workload;
}

}  // namespace dedup::bench
