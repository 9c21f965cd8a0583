#include <fcntl.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <iostream>

namespace fs = std::filesystem;

// Its destructor writes after main has returned.
static std::ofstream late;

int main() {
    fs::current_path(std::getenv("D"));
    fs::create_directories("a/b");
    std::ofstream("a/b/file") << "text " << 42 << '\n';
    fs::copy("a", "copy", fs::copy_options::recursive);
    for (const auto &entry : fs::recursive_directory_iterator("copy"))
        std::cout << fs::canonical(entry) << '\n';
    std::cout << std::ifstream("copy/b/file").rdbuf() << fs::remove_all("a") << std::endl;

    int saved = dup(1);
    dup2(creat("output", 0600), 1);
    std::cout << "redirected" << std::endl;
    dup2(saved, 1);
    late.open("late");
    late << "at exit\n";
    std::cout << "done\n";
}
