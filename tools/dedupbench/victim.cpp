// SPDX-License-Identifier: GPL-2.0-or-later
#include "victim.hpp"

#include <fmt/format.h>

#include "base/error.hpp"
#include "base/text.hpp"
#include "sys/signatures.hpp"
#include "sys/sysfs.hpp"

namespace dedup::bench {

std::unique_ptr<FileDevice> open_victim(const std::string& path) {
  // An exclusive open does not notice a program, such as a virtual machine, that opened it plainly.
  if (struct stat status{}; stat(path.c_str(), &status) == 0 && S_ISBLK(status.st_mode)) {
    if (const std::string opener = describe_opener(status.st_rdev); !opener.empty()) {
      throw Error(fmt::format("{}: The device is in use{}: end that first", path, opener));
    }
  }
  return std::make_unique<FileDevice>(path, Access::kWrite);
}

void confirm_erasure(const std::vector<const FileDevice*>& devices, std::istream& answers) {
  fmt::print(stderr, "This DESTROYS all data on:\n");
  for (const FileDevice* device : devices) {
    std::string text = device->name() + ", " + size_text(device->bytes());
    for (const Signature& signature : scan_signatures(*device).found) {
      text += ", with " + signature.description;
    }
    fmt::print(stderr, "  {}\n", printable(text));
  }
  fmt::print(stderr, "Type 'erase' to go on: ");
  std::string answer;
  std::getline(answers, answer);
  if (answer != "erase") {
    throw Error("Not confirmed, so nothing was written. In a script, give --yes");
  }
}

}  // namespace dedup::bench
