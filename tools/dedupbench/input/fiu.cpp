// SPDX-License-Identifier: GPL-2.0-or-later
#include "fiu.hpp"

#include <xxhash.h>

#include <stdexcept>

#include "lines.hpp"

namespace dedup::input {
namespace {

constexpr size_t kFields = 9;
constexpr size_t kDigits = 32;
constexpr uint64_t kSectorsPerBlock = 8;
constexpr uint64_t kLastSector = 1ULL << 43;
constexpr std::string_view kZeroBlockMd5 = "620f0b67a91f7f74151bc5be745b7110";
constexpr std::string_view kZeroSectorMd5 = "bf619eac0cdf3f68d496ea9344137e8b";

uint64_t content_of(std::string_view hashes) {
  bool zeros = true;
  for (size_t at = 0; at < hashes.size(); at += kDigits) {
    const std::string_view hash = hashes.substr(at, kDigits);
    zeros = zeros && (hash == kZeroBlockMd5 || hash == kZeroSectorMd5);
  }
  return zeros ? 0 : XXH3_64bits(hashes.data(), hashes.size()) >> 2 | 1ULL << 62;
}

void parse_record(Words words, Record& record) {
  if (words.size() < kFields) {
    throw std::runtime_error(
        "expected 'time_ns pid process sector sectors R|W major minor md5', found " +
        std::to_string(words.size()) + " words");
  }
  // From the end, since a process's name may hold spaces.
  const Words field = words.last(kFields);
  if (words.size() >= 2 * kFields - 1) throw std::runtime_error("two records share this line");
  record.time_ns = whole_number(words[0], "time", INT64_MAX);
  const uint64_t sector = whole_number(field[3], "sector", kLastSector);
  const uint64_t count = whole_number(field[4], "length", kLargestRecordBlocks * kSectorsPerBlock);
  if (field[5] != "r" && field[5] != "w") {
    throw std::runtime_error("'" + std::string(field[5].substr(0, 40)) + "' is neither R nor W");
  }
  if (count == 0 || (sector | count) % kSectorsPerBlock != 0) {
    throw std::runtime_error(std::to_string(count) + " sectors at " + std::to_string(sector) +
                             " are not whole 4 KiB blocks");
  }
  record.block = sector / kSectorsPerBlock;
  record.write = field[5] == "w";
  record.device = whole_number(field[6], "major", UINT32_MAX) << 32 |
                  whole_number(field[7], "minor", UINT32_MAX);

  const std::string_view hashes = field[8];
  const size_t width = hashes.size() == count * kDigits ? kSectorsPerBlock * kDigits : kDigits;
  if (hashes.size() != count / kSectorsPerBlock * width ||
      hashes.find_first_not_of("0123456789abcdef") != hashes.npos) {
    throw std::runtime_error("the last word is not one MD5 for each block or for each sector");
  }
  record.contents.clear();
  for (size_t at = 0; at < hashes.size(); at += width) {
    record.contents.push_back(content_of(hashes.substr(at, width)));
  }
}

}  // namespace

void read_fiu_trace(const std::string& path, const std::function<void(const Record&)>& take) {
  Record record;
  read_lines(path, [&](Words words) {
    parse_record(words, record);
    take(record);
  });
  if (record.contents.empty()) throw std::runtime_error(path + " holds no records");
}

}  // namespace dedup::input
