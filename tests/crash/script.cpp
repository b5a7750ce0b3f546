// SPDX-License-Identifier: GPL-2.0-or-later
#include "script.hpp"

#include <array>
#include <cstring>
#include <fstream>
#include <sstream>
#include <stdexcept>

namespace crash {
namespace {

using Words = std::array<uint64_t, kSectorSize / sizeof(uint64_t)>;

// The value is the low half of the first word. The last three quarters are zeros, so it compresses.
Words words_of(Value value) {
  const uint64_t step = value * 0x9e3779b97f4a7c15ULL;
  Words words{};
  for (size_t i = 0; i < words.size() / 4; ++i) words[i] = value + i * step;
  return words;
}

}  // namespace

void fill_sector(std::byte* sector, Value value) {
  std::memcpy(sector, words_of(value).data(), kSectorSize);
}

Value identify_sector(const std::byte* sector) {
  Value value;
  std::memcpy(&value, sector, sizeof(value));
  return std::memcmp(sector, words_of(value).data(), kSectorSize) == 0 ? value : kForeign;
}

Value Operation::value_at(uint64_t at) const {
  if (action == Action::kDiscard) return 0;
  const Content content = contents.at(at / kBlockSectors - sector / kBlockSectors);
  return content == 0 ? 0 : content * kBlockSectors + at % kBlockSectors;
}

void save_script(const Script& script, const std::string& path) {
  std::ofstream out(path);
  for (const Operation& operation : script.operations) {
    out << static_cast<char>(operation.action) << ' ' << operation.sector << ' ' << operation.count
        << ' ' << operation.source << ' ' << operation.sizes.logical_blocks << ' '
        << operation.sizes.data_blocks << ' ' << operation.sizes.metadata_blocks;
    for (const Content content : operation.contents) out << ' ' << content;
    out << '\n';
  }
  for (const Phase& phase : script.phases) out << "P " << phase.threads << ' ' << phase.end << '\n';
  out << 'R';
  for (const uint64_t block : script.read_back) out << ' ' << block;
  if (!(out << std::endl)) throw std::runtime_error("cannot write " + path);
}

Script load_script(const std::string& path) {
  std::ifstream in(path);
  Script script;
  for (std::string line; std::getline(in, line);) {
    std::istringstream words(line);
    char kind = 0;
    words >> kind;
    if (kind == 'R') {
      for (uint64_t block = 0; words >> block;) script.read_back.push_back(block);
      return script;
    }
    if (kind == 'P') {
      Phase& phase = script.phases.emplace_back();
      words >> phase.threads >> phase.end;
      continue;
    }
    Operation operation{static_cast<Action>(kind)};
    words >> operation.sector >> operation.count >> operation.source >>
        operation.sizes.logical_blocks >> operation.sizes.data_blocks >>
        operation.sizes.metadata_blocks;
    for (Content content = 0; words >> content;) operation.contents.push_back(content);
    script.operations.push_back(std::move(operation));
  }
  throw std::runtime_error(path + " is missing or cut short");
}

}  // namespace crash
