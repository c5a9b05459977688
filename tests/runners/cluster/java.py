"""Java commands that start fast and stay small."""

import os
import shutil
import zipfile

_OPENED = ["java.lang", "java.util", "java.nio", "java.net", "java.io", "java.time", "java.text"]
_OPENED += ["java.util.concurrent", "java.util.concurrent.atomic", "java.util.concurrent.locks"]
_OPENED += ["sun.nio.ch"]


def java(folder, megabytes, jars, main, *arguments, options=()):
    """Temporary files go into the folder."""
    return [
        "java",
        f"-Xmx{megabytes}m",
        "-XX:+UseSerialGC",
        "-XX:TieredStopAtLevel=1",
        "-Djava.net.preferIPv4Stack=true",
        f"-Djava.io.tmpdir={folder}",
        *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED),
        *options,
        "-cp",
        os.pathsep.join(map(str, jars)),
        main,
        *map(str, arguments),
    ]


def never_staged(jars, folder):
    """A class path of these jars, of which Beam uploads none with a job.

    The cluster has them already, and a second copy would end in a LinkageError. Beam leaves out
    whatever lies in a folder named gradle/wrapper, but wants one jar to upload.
    """
    hidden = folder / "gradle" / "wrapper"
    hidden.mkdir(parents=True)
    for jar in {jar.name: jar for jar in jars}.values():
        _link(jar, hidden / jar.name)
    with zipfile.ZipFile(folder / "empty.jar", "w") as archive:
        archive.writestr("empty", "")
    return [*sorted(hidden.iterdir()), folder / "empty.jar"]


def _link(source, target):
    """Not a symbolic link, which Java would follow back out of the folder."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy(source, target)
