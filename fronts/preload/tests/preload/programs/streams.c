#include "show.h"
#include <dirent.h>
#include <ftw.h>
#include <glob.h>
#include <wchar.h>

static void streams(void) {
    char line[64];
    FILE *file = fopen("text", "w+x");
    SHOW(fileno(file));
    for (int number = 0; number < 9000; number++)
        fprintf(file, "line %d\n", number);
    SHOW(ftell(file));
    SHOW(fseek(file, -10, SEEK_END));
    fputs(fgets(line, sizeof line, file), stdout);
    rewind(file);
    SHOW(fgetc(file) + fseek(file, 0, SEEK_CUR) + fputs("ONE", file));
    SHOW(fclose(file));
    SHOW(fopen("text", "wx") ? 0 : -1);
    SHOW(fopen("missing", "r") ? 0 : -1);

    file = fopen("text", "ae");
    SHOW(ftell(file) + fcntl(fileno(file), F_GETFD));
    SHOW(fputs("appended\n", file));
    SHOW(freopen(NULL, "rm", file) == file);
    fputs(fgets(line, sizeof line, file), stdout);
    SHOW(freopen("/dev/zero", "r", file) == file);
    SHOW(fgetc(file) + read(fileno(file), line, 5));
    SHOW(freopen("missing", "r", file) ? 0 : -1);

    int fd = open("text", O_RDONLY);
    SHOW(fdopen(fd, "w") ? 0 : -1);
    SHOW(fclose(fdopen(fd, "r")));
    SHOW(close(fd));

    file = fopen("wide", "w,ccs=UTF-8");
    SHOW(fwprintf(file, L"%lc\n", 0x20ac) + fclose(file));
    show_file("wide");

    int saved = dup(1);
    if (freopen("output", "w", stdout))
        printf("redirected %d\n", fileno(stdout));
    fflush(stdout);
    dup2(saved, 1);
    show_file("output");
    fputs("flushed by exit\n", fopen("unclosed", "w"));
}

static long walked;

static int visit(const char *path, const struct stat *status, int kind, struct FTW *at) {
    walked += (kind + 1) * (at->level + 1) * (strlen(path + at->base) + S_ISDIR(status->st_mode));
    return strcmp(path + at->base, "skipped") || kind != FTW_D ? FTW_CONTINUE : FTW_SKIP_SUBTREE;
}

static void directories(void) {
    SHOW(mkdir("many", 0777) + mkdir("skipped", 0777) + mkdir("skipped/below", 0777));
    SHOW(symlink("missing", "broken"));
    char name[300];
    for (int number = 1; number <= 255; number++) {
        sprintf(name, "many/%0*d", number, 0);
        close(creat(name, 0600));
    }
    DIR *dir = opendir("many");
    long count = 0, sum = 0, mark = 0;
    for (struct dirent *entry; (entry = readdir(dir)); count++) {
        sum += strlen(entry->d_name) * entry->d_type;
        if (count == 99)
            mark = telldir(dir);
        if (count == 100)
            strcpy(name, entry->d_name);
    }
    SHOW(count);
    SHOW(sum);
    seekdir(dir, mark);
    SHOW(strcmp(readdir(dir)->d_name, name));
    rewinddir(dir);
    for (struct dirent *entry; (entry = readdir(dir));)
        count -= strlen(entry->d_name) > 3 && unlinkat(dirfd(dir), entry->d_name, 0) == 0;
    SHOW(count + closedir(dir));
    SHOW(opendir("text") ? 0 : -1);

    struct dirent **list;
    for (int at = 0, all = SHOW(scandir(".", &list, NULL, alphasort)); at < all; at++)
        puts(list[at]->d_name);
    glob_t found;
    SHOW(glob("*/[0b]*", GLOB_MARK, NULL, &found));
    for (size_t at = 0; at < found.gl_pathc; at++)
        puts(found.gl_pathv[at]);
    SHOW(nftw(".", visit, 4, FTW_ACTIONRETVAL));
    SHOW(walked);
    SHOW(nftw(getenv("D"), visit, 4, FTW_PHYS | FTW_DEPTH));
    SHOW(walked);
}

int main(void) {
    SHOW(chdir(getenv("D")));
    streams();
    directories();
    puts("done");
}
