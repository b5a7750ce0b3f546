// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into a tool, this lists its steps in the file $TRAP_DIR/steps: each write to etcd or a
// slot, each kernel message that changes something, and with $TRAP_READS each run of etcd reads.
// Before the first step whose number or name is $TRAP_STEP, it names that in the FIFO
// $TRAP_DIR/events, and waits for a letter in the FIFO $TRAP_DIR/orders:
//   k  die by SIGKILL    g  go on    l  go on, but lose the reply if the step is an etcd request
#include <curl/curl.h>
#include <dlfcn.h>
#include <dm-dedup/layout.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <csignal>
#include <cstdarg>
#include <cstdlib>
#include <cstring>
#include <string>

struct dm_task;

namespace {

thread_local bool request_writes = false;
thread_local bool reading = false;

template <typename Function>
Function* original(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

int open_in_folder(const char* name) {
  const std::string path = std::string(std::getenv("TRAP_DIR")) + '/' + name;
  return open(path.c_str(), O_RDWR | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
}

void say(const char* file, const std::string& line) {
  const int fd = open_in_folder(file);
  if (write(fd, line.data(), line.size()) < 0) std::abort();
  close(fd);
}

// Returns the order.
char step(const std::string& name) {
  static std::atomic<long> steps = 0;
  static std::atomic<bool> sprung = false;
  const std::string wanted = std::getenv("TRAP_STEP");
  char order = 'g';
  reading = false;
  if ((std::to_string(++steps) == wanted || name == wanted) && !sprung.exchange(true)) {
    say("events", name + '\n');
    const int fd = open_in_folder("orders");
    if (read(fd, &order, 1) != 1 || order == 'k') raise(SIGKILL);
    close(fd);
  }
  say("steps", name + '\n');
  return order;
}

bool is_slot(int fd, off64_t offset) {
  struct stat status {};
  const uint64_t block = offset / DD_BLOCK_SIZE;
  return block - DD_FIRST_SLOT_BLOCK < DD_SLOTS && fstat(fd, &status) == 0 &&
         S_ISBLK(status.st_mode);
}

}  // namespace

extern "C" {

// Whatever the option, its value is one word. curl's own declaration ends its fixed arguments with
// an enum, which va_start may not be given in C++.
CURLcode set_option(CURL* curl, unsigned option, ...) asm("curl_easy_setopt");
CURLcode set_option(CURL* curl, unsigned option, ...) {
  va_list arguments;
  va_start(arguments, option);
  const char* value = va_arg(arguments, const char*);
  va_end(arguments);
  if (option == CURLOPT_POSTFIELDS) request_writes = std::strstr(value, "request_put") != nullptr;
  return original<decltype(set_option)>("curl_easy_setopt")(curl, option, value);
}

CURLcode curl_easy_perform(CURL* curl) {
  const bool counts = request_writes || (!reading && std::getenv("TRAP_READS") != nullptr);
  const char order = counts ? step(request_writes ? "etcd write" : "etcd read") : 'g';
  reading = !request_writes;
  const CURLcode result = original<decltype(curl_easy_perform)>("curl_easy_perform")(curl);
  return order == 'l' ? CURLE_RECV_ERROR : result;
}

// The message is sent straight after it is set.
int dm_task_set_message(dm_task* task, const char* message) {
  constexpr std::array kChanges{"grant", "pin",  "unpin",  "hold", "release",
                                "share", "move", "commit", "arm",  "copy"};
  const std::string text = message;
  const std::string verb = text.substr(0, text.find(' '));
  if (std::ranges::find(kChanges, verb) != kChanges.end()) {
    step(verb == "grant" ? verb + text.substr(text.rfind(' ')) : verb);
  }
  return original<decltype(dm_task_set_message)>("dm_task_set_message")(task, message);
}

ssize_t pwrite64(int fd, const void* bytes, size_t length, off64_t offset) {
  if (is_slot(fd, offset)) step("slot");
  return original<decltype(pwrite64)>("pwrite64")(fd, bytes, length, offset);
}
}
