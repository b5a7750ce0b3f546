// SPDX-License-Identifier: GPL-2.0-or-later
#include "fiu.hpp"

#include <xxhash.h>

#include <algorithm>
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

uint64_t content_of(std::string_view hashes, uint64_t seed) {
  bool zeros = true;
  for (size_t at = 0; at < hashes.size(); at += kDigits) {
    const std::string_view hash = hashes.substr(at, kDigits);
    zeros = zeros && (hash == kZeroBlockMd5 || hash == kZeroSectorMd5);
  }
  return zeros ? 0 : XXH3_64bits_withSeed(hashes.data(), hashes.size(), seed) >> 2 | 1ULL << 62;
}

// `skew` is how many sectors into its first block the record starts.
void parse_contents(std::string_view hashes, uint64_t skew, uint64_t sectors,
                    std::vector<uint64_t>& contents) {
  const uint64_t count = hashes.size() / kDigits;
  const uint64_t sectors_each = count == sectors ? 1 : kSectorsPerBlock;
  if (hashes.size() != (sectors + sectors_each - 1) / sectors_each * kDigits ||
      hashes.find_first_not_of("0123456789abcdef") != hashes.npos) {
    throw std::runtime_error("the last word is not one MD5 for each block or for each sector");
  }
  contents.clear();
  for (uint64_t start = 0; start < skew + sectors; start += kSectorsPerBlock) {
    // The record's sectors in this block, and the hashes that cover them.
    const uint64_t first = std::max(start, skew) - skew;
    const uint64_t end = std::min(start + kSectorsPerBlock - skew, sectors);
    const uint64_t covering = (end - 1) / sectors_each - first / sectors_each + 1;
    // The same hashes stand for other bytes if they lie otherwise in the block.
    const uint64_t lie = (first + skew - start) << 6 | (kSectorsPerBlock - (end - first)) << 3 |
                         first % sectors_each;
    contents.push_back(
        content_of(hashes.substr(first / sectors_each * kDigits, covering * kDigits), lie));
  }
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
  if (count == 0) throw std::runtime_error("the length is 0, and a record has at least one sector");
  record.is_widened = (sector | count) % kSectorsPerBlock != 0;
  record.block = sector / kSectorsPerBlock;
  record.write = field[5] == "w";
  record.device = whole_number(field[6], "major", UINT32_MAX) << 32 |
                  whole_number(field[7], "minor", UINT32_MAX);
  parse_contents(field[8], sector % kSectorsPerBlock, count, record.contents);
}

}  // namespace

void read_fiu_trace(const std::string& path, const std::function<void(const Record&)>& take,
                    const std::function<void(uint64_t)>& take_flush) {
  Record record;
  const auto take_record = [&](Words words) {
    parse_record(words, record);
    take(record);
  };
  read_lines(path, take_record, [&](Words words) {
    if (take_flush && words.size() == 2 && words[0] == "flush" &&
        words[1].find_first_not_of("0123456789") == std::string_view::npos) {
      take_flush(whole_number(words[1], "time", INT64_MAX));
    }
  });
  if (record.contents.empty()) throw std::runtime_error(path + " holds no records");
}

}  // namespace dedup::input
