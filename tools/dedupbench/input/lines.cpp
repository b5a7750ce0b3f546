// SPDX-License-Identifier: GPL-2.0-or-later
#include "lines.hpp"

#include <cerrno>
#include <charconv>
#include <cstdio>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <vector>

namespace dedup::input {
namespace {

// Room for a record of 4 MiB with a hash for each sector.
constexpr size_t kLongestLine = 1 << 19;
constexpr int kNoBreakSpace = 0xA0;
constexpr int kByteOrderMark = 0xFEFF;

// Reads piece by piece, since a day's trace has gigabytes and may come through a pipe.
class LineReader {
 public:
  explicit LineReader(const std::string& path) : file_(std::fopen(path.c_str(), "rbe")) {
    if (!file_) throw std::runtime_error(path + ": " + std::strerror(errno));
    const int first = byte();
    if (first == 0xFF || first == 0xFE) {
      wide_ = byte() == (first ^ 1);
      little_endian_ = first == 0xFF;
    } else {
      std::ungetc(first, file_.get());
    }
  }

  // False at the end of the file.
  bool read(std::string& line) {
    line.clear();
    int letter = character();
    if (letter == '\n' && after_return_) letter = character();
    for (; letter != EOF && letter != '\n' && letter != '\r'; letter = character()) {
      if (letter == 0) throw std::runtime_error("this is not text; unpack it if it is compressed");
      if (line.size() == kLongestLine) throw std::runtime_error("the line is longer than 512 KiB");
      line += plain(letter);
    }
    if (std::ferror(file_.get()) != 0) throw std::runtime_error(std::strerror(errno));
    after_return_ = letter == '\r';
    return letter != EOF || !line.empty();
  }

 private:
  struct Closer {
    void operator()(std::FILE* file) const { std::fclose(file); }
  };

  int byte() { return getc_unlocked(file_.get()); }

  int character() {
    const int first = byte();
    if (wide_) {
      const int second = byte();
      if (second == EOF) return EOF;
      return little_endian_ ? second << 8 | first : first << 8 | second;
    }
    if (first < 0xC0) return first;
    const int more = first < 0xE0 ? 1 : 2;
    int code = first & (0x3F >> more);
    for (int i = 0; i < more; ++i) {
      const int next = byte();
      if ((next & 0xC0) != 0x80) return std::ungetc(next, file_.get()), '?';
      code = code << 6 | (next & 0x3F);
    }
    return code;
  }

  static char plain(int letter) {
    if (letter <= ' ' || letter == kNoBreakSpace || letter == kByteOrderMark) return ' ';
    if (letter > '~') return '?';
    return static_cast<char>(letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter);
  }

  std::unique_ptr<std::FILE, Closer> file_;
  bool wide_ = false;
  bool little_endian_ = false;
  bool after_return_ = false;
};

void split_words(std::string_view line, std::vector<std::string_view>& words) {
  words.clear();
  for (size_t start = 0; (start = line.find_first_not_of(' ', start)) != line.npos;) {
    if (line[start] == '#') break;
    words.push_back(line.substr(start, line.find(' ', start) - start));
    start += words.back().size();
  }
}

}  // namespace

void read_lines(const std::string& path, const std::function<void(Words)>& take,
                const std::function<void(Words)>& take_comment) {
  LineReader reader(path);
  std::vector<std::string_view> words;
  uint64_t number = 1;
  try {
    for (std::string line; reader.read(line); ++number) {
      split_words(line, words);
      if (!words.empty()) take(words);
      if (const size_t start = line.find_first_not_of(' ');
          take_comment && start != line.npos && line[start] == '#') {
        split_words(std::string_view(line).substr(start + 1), words);
        take_comment(words);
      }
    }
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(path + ":" + std::to_string(number) + ": " + error.what());
  }
}

uint64_t whole_number(std::string_view word, const char* name, uint64_t limit) {
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(word.begin(), word.end(), value);
  if (error != std::errc() || end != word.end() || value > limit) {
    throw std::runtime_error(std::string(name) + " '" + std::string(word.substr(0, 40)) +
                             "' is not a whole number up to " + std::to_string(limit));
  }
  return value;
}

}  // namespace dedup::input
