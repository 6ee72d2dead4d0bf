package daemon

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// memories is where the mirrors and the waker leave their memory for the next start. That is
// in RAM, as it changes often and a router's flash wears out.
type memories struct {
	journal
	dir       string
	instance  string // see [Beside]
	warned    sync.Once
	lastWrite atomic.Pointer[error]
}

func runtimeDir() string {
	switch {
	case os.Getenv("RUNTIME_DIRECTORY") != "":
		return filepath.SplitList(os.Getenv("RUNTIME_DIRECTORY"))[0]
	case os.Geteuid() == 0 && isDir("/run"):
		return "/run/sdproxy"
	case os.Geteuid() == 0 && isDir("/var/run"):
		return "/var/run/sdproxy"
	case os.Getenv("XDG_RUNTIME_DIR") != "":
		return filepath.Join(os.Getenv("XDG_RUNTIME_DIR"), "sdproxy")
	}
	return ""
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func memoryDir() string {
	if dir := runtimeDir(); dir != "" {
		return filepath.Join(dir, "mirrors")
	}
	return filepath.Join(os.TempDir(), fmt.Sprint("sdproxy-", os.Geteuid()))
}

// prepare makes the directory. Whoever can write there can have goodbyes said.
func (m *memories) prepare() error {
	if err := os.MkdirAll(m.dir, 0o700); err != nil {
		return err
	}
	info, err := os.Lstat(m.dir)
	if err != nil {
		return err
	}
	stat, _ := info.Sys().(*syscall.Stat_t)
	if !info.IsDir() || stat == nil || int(stat.Uid) != os.Geteuid() || info.Mode().Perm()&0o022 != 0 {
		return fmt.Errorf("%s is not a directory of this user's alone", m.dir)
	}
	return nil
}

func (m *memories) warn(err error) {
	m.warned.Do(func() { m.event(m.log.Warn(), status.MemoryWarning(err)) })
}

// noteWrite takes the result of a change to the directory.
func (m *memories) noteWrite(err error) {
	m.lastWrite.Store(&err)
	if err != nil {
		m.warn(err)
	}
}

func (m *memories) problem() error {
	if err := m.lastWrite.Load(); err != nil {
		return *err
	}
	return nil
}

// A memoryFile is the [mirror.Keeper] of one interface, or has the sleepers.
type memoryFile struct {
	*memories
	path string
}

// of tells apart proxies that share the directory, and interfaces of one name in
// several network namespaces.
func (m *memories) of(iface ifwatch.Interface, stateDir string) memoryFile {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %v %q", iface.Name, iface.HardwareAddr, stateDir+m.instance))
	return memoryFile{m, filepath.Join(m.dir, fmt.Sprintf("%x.json", sum[:12]))}
}

// storedMemory is the file's format. One release must read what the last wrote.
type storedMemory struct {
	Records []storedRecord             `json:"records"`
	Asked   map[wire.Name][]netip.Addr `json:"asked"`
	Renamed map[wire.Name]uint8        `json:"renamed"`
}

type storedRecord struct {
	Name wire.Name `json:"name"`
	Type uint16    `json:"type"`
	Data []byte    `json:"data"`
}

// read reports whether it has decoded the file into stored.
func (f memoryFile) read(stored any) bool {
	data, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return false
	}
	if err == nil {
		err = f.prepare()
	}
	if err == nil {
		err = json.Unmarshal(data, stored)
	}
	if err != nil {
		f.warn(fmt.Errorf("read %s: %w", f.path, err))
	}
	return err == nil
}

func (f memoryFile) Recall() mirror.Memory {
	var stored storedMemory
	if !f.read(&stored) {
		return mirror.Memory{}
	}
	memory := mirror.Memory{Asked: stored.Asked, Renamed: stored.Renamed}
	for _, r := range stored.Records {
		memory.Records = append(memory.Records, wire.Record{Name: r.Name, Type: r.Type, Data: string(r.Data)})
	}
	return memory
}

func (f memoryFile) Keep(memory mirror.Memory) {
	if len(memory.Records)+len(memory.Asked) == 0 {
		if err := os.Remove(f.path); !errors.Is(err, fs.ErrNotExist) {
			f.noteWrite(err)
		}
		return
	}
	stored := storedMemory{Asked: memory.Asked, Renamed: memory.Renamed}
	for _, r := range memory.Records {
		stored.Records = append(stored.Records, storedRecord{r.Name, r.Type, []byte(r.Data)})
	}
	f.noteWrite(f.write(stored))
}

// write leaves the former file or the new one, whenever the process dies.
func (f memoryFile) write(stored any) error {
	data, err := json.Marshal(stored)
	if err != nil {
		return err
	}
	if err := f.prepare(); err != nil {
		return err
	}
	if err := os.WriteFile(f.path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(f.path+".new", f.path)
}
