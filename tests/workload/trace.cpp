// SPDX-License-Identifier: GPL-2.0-or-later
// Replays the writes of an FIU block trace, with equal hashes as equal content. A line is
//   time_ns pid process sector sectors R|W major minor md5
// with one MD5 for each block, or one for each sector. All devices share one address space.
#include <algorithm>
#include <cerrno>
#include <charconv>
#include <cstring>
#include <fstream>
#include <iostream>
#include <iterator>
#include <map>
#include <string_view>
#include <unordered_map>

#include "content.hpp"
#include "device.hpp"

namespace workload {
namespace {

constexpr size_t kFields = 9;
constexpr size_t kDigits = 32;
constexpr uint64_t kLargestRecordSectors = 8192;
constexpr uint64_t kLastSector = 1ULL << 43;

struct Write {
  uint64_t sector;
  std::vector<Tag> tags;
};

// The file as ASCII with plain line ends, whichever editor saved it.
std::string read_text(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) throw failure(path, ": ", std::strerror(errno));
  const std::string bytes(std::istreambuf_iterator<char>(file), {});
  const bool little = bytes.starts_with("\xFF\xFE");
  const bool wide = little || bytes.starts_with("\xFE\xFF");
  std::string text;
  char previous = 0;
  const size_t mark = wide ? 2 : bytes.starts_with("\xEF\xBB\xBF") ? 3 : 0;
  for (size_t i = mark; i + (wide ? 1 : 0) < bytes.size(); i += wide ? 2 : 1) {
    char letter = bytes[i + (wide && !little ? 1 : 0)];
    if (wide && bytes[i + (little ? 1 : 0)] != 0) letter = '?';
    if (letter != '\n' || previous != '\r') text += letter == '\r' ? '\n' : letter;
    previous = letter;
  }
  return text;
}

uint64_t number(const std::string& word, const char* name, uint64_t limit) {
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), value);
  if (error != std::errc() || *end != 0 || value > limit) {
    throw failure(name, " '", word, "' is not a whole number up to ", limit);
  }
  return value;
}

class Parser {
 public:
  std::vector<Write> parse(const std::string& path) {
    std::istringstream text(read_text(path));
    uint64_t line_number = 0;
    for (std::string line; std::getline(text, line);) {
      ++line_number;
      try {
        parse_line(line);
      } catch (const std::runtime_error& error) {
        throw failure(path, ":", line_number, ": ", error.what());
      }
    }
    if (writes_.empty()) throw failure(path, " holds no writes");
    return std::move(writes_);
  }

 private:
  void parse_line(std::string line) {
    for (char& letter : line) letter = static_cast<char>(std::tolower(letter & 0xFF));
    std::istringstream stream(line);
    const std::vector<std::string> words(std::istream_iterator<std::string>(stream), {});
    if (words.empty() || words[0].starts_with('#')) return;
    if (words.size() < kFields) {
      throw failure("expected 'time_ns pid process sector sectors R|W major minor md5', found ",
                    words.size(), " words");
    }
    // From the end, since a process's name may hold spaces.
    const auto field = [&](size_t index) { return words[words.size() - kFields + index]; };
    const uint64_t sector = number(field(3), "sector", kLastSector);
    const uint64_t count = number(field(4), "length", kLargestRecordSectors);
    if (field(5) != "r" && field(5) != "w") throw failure("'", field(5), "' is neither R nor W");
    if (count == 0 || (sector | count) % kSectorsPerBlock != 0) {
      throw failure(count, " sectors at ", sector, " are not whole 4 KiB blocks");
    }
    const std::string hashes = field(8);
    const uint64_t share = hashes.size() == count * kDigits ? 1 : kSectorsPerBlock;
    if (hashes.size() != count / share * kDigits ||
        hashes.find_first_not_of("0123456789abcdef") != std::string::npos) {
      throw failure("the last word is not one MD5 for each block or for each sector");
    }
    if (field(5) == "r") return;
    Write& write = writes_.emplace_back(Write{sector, {}});
    for (uint64_t i = 0; i < count; ++i) {
      const std::string hash = hashes.substr(i / share * kDigits, kDigits);
      write.tags.push_back(tags_.try_emplace(hash, tags_.size()).first->second);
    }
  }

  std::vector<Write> writes_;
  // Starts with the MD5s of a block and of a sector of zeros.
  std::unordered_map<std::string, Tag> tags_{{"620f0b67a91f7f74151bc5be745b7110", kZeros},
                                             {"bf619eac0cdf3f68d496ea9344137e8b", kZeros}};
};

void play(const std::vector<Write>& writes, const std::map<uint64_t, Tag>& outcome,
          const std::string& path) {
  const Buffer buffer(kLargestRecordSectors * kSector);
  Device device(path, true, 1);
  for (const Write& write : writes) {
    for (uint64_t i = 0; i < write.tags.size(); ++i)
      fill_sector(buffer.sector(i), write.tags[i], i);
    device.run({Op::kWrite, write.sector * kSector, write.tags.size() * kSector, buffer.sector(0)});
  }
  device.run({});
  for (const auto& [sector, tag] : outcome) {
    const uint64_t place = sector % kSectorsPerBlock;
    if (place == 0) device.run({Op::kRead, sector * kSector, kBlock, buffer.sector(0)});
    if (!sector_holds(buffer.sector(place), tag, place)) {
      throw failure(path, ": wrong data in sector ", sector);
    }
  }
}

}  // namespace

void replay_trace(const std::string& path, const std::string& device) {
  const std::vector<Write> writes = Parser().parse(path);
  std::map<uint64_t, Tag> outcome;
  for (const Write& write : writes) {
    for (uint64_t i = 0; i < write.tags.size(); ++i) outcome[write.sector + i] = write.tags[i];
  }
  if (!device.empty()) play(writes, outcome, device);
  std::vector<Tag> sectors;
  sectors.reserve(outcome.size());
  for (const auto& entry : outcome) sectors.push_back(entry.second);
  const Census census = take_census(sectors);
  std::cout << "writes=" << writes.size() << " mapped=" << census.mapped
            << " distinct=" << census.distinct << '\n';
}

}  // namespace workload
