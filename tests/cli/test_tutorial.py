import re
import shlex
import shutil

from tests.launch import ROOT, oddflow
from tests.servers.receivers import Ntfy


def test_the_tutorial_leads_to_a_message(tmp_path):
    shutil.copytree(ROOT / "flows", tmp_path / "flows")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    with Ntfy() as phone:
        url = phone.url.replace("http", "ntfy") + "/plant"
        for line in "".join(blocks).splitlines():
            done = oddflow(*shlex.split(line)[1:], cwd=tmp_path, env={"NOTIFY_URL": url})
            assert done.code == 0, done.err
    assert "a trial message" in phone.texts[0] and (tmp_path / "report.html").exists()
