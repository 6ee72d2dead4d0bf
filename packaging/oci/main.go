// Command oci writes sdproxy's container image as an OCI archive, with no
// container engine. packaging/build runs it.
//
//	oci ARCH BINARY NOTICES OUTPUT
package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"
)

const (
	user    = 65532
	program = "/usr/bin/sdproxy"
	state   = "/var/lib/sdproxy"
	// runtime is a volume, since a tmpfs would not outlast a restart.
	runtime = "/run/sdproxy"
	// bindLowPorts is the file capability cap_net_bind_service=ep. Engines give
	// a user other than root no capability by themselves.
	bindLowPorts = "\x01\x00\x00\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
)

// The media types are Docker's, which an OCI layout may hold. OCI's own
// configuration has no health check, and podman looks for none there.
const (
	manifestType = "application/vnd.docker.distribution.manifest.v2+json"
	configType   = "application/vnd.docker.container.image.v1+json"
	layerType    = "application/vnd.docker.image.rootfs.diff.tar.gzip"
)

type object = map[string]any

type file struct {
	tar.Header
	content []byte
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 5 {
		log.Fatal("usage: oci ARCH BINARY NOTICES OUTPUT")
	}
	binary, binaryErr := os.ReadFile(os.Args[2])
	notices, noticesErr := os.ReadFile(os.Args[3])
	epoch, epochErr := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64)
	must(errors.Join(binaryErr, noticesErr, epochErr))
	image := build(os.Args[1], os.Getenv("VERSION"), time.Unix(epoch, 0).UTC(), binary, notices)
	must(os.WriteFile(os.Args[4], image, 0o644)) //nolint:gosec // for all to read
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func build(arch, version string, created time.Time, binary, notices []byte) []byte {
	layer := archive(created,
		directory("run", 0), directory(runtime[1:], user),
		directory("usr", 0), directory("usr/bin", 0),
		file{tar.Header{Name: program[1:], Mode: 0o755, PAXRecords: map[string]string{"SCHILY.xattr.security.capability": bindLowPorts}}, binary},
		directory("usr/share", 0), directory("usr/share/doc", 0), directory("usr/share/doc/sdproxy", 0),
		regular("usr/share/doc/sdproxy/NOTICES", notices),
		directory("var", 0), directory("var/lib", 0), directory(state[1:], user),
	)
	config := object{
		"os": "linux", "architecture": strings.TrimSuffix(arch, "v7"), "created": created,
		"rootfs": object{"type": "layers", "diff_ids": []string{digest(layer)}},
		"config": object{
			"User": fmt.Sprint(user, ":", user), "Entrypoint": []string{program}, "Cmd": []string{"serve"},
			"Env": []string{"STATE_DIRECTORY=" + state, "RUNTIME_DIRECTORY=" + runtime}, "Volumes": object{state: object{}, runtime: object{}},
			"Healthcheck": object{"Test": []string{"CMD", program, "health"}, "Interval": 30 * time.Second, "Timeout": 5 * time.Second},
			"Labels":      object{"org.opencontainers.image.version": version},
		},
	}
	if arch == "armv7" {
		config["variant"] = "v7"
	}

	files := []file{directory("blobs", 0), directory("blobs/sha256", 0)}
	blob := func(mediaType string, content []byte) (descriptor object, path string) {
		path = "blobs/" + strings.Replace(digest(content), ":", "/", 1)
		files = append(files, regular(path, content))
		return object{"mediaType": mediaType, "digest": digest(content), "size": len(content)}, path
	}
	layerRef, layerPath := blob(layerType, compress(layer))
	configRef, configPath := blob(configType, encode(config))
	manifest, _ := blob(manifestType, encode(object{
		"schemaVersion": 2, "mediaType": manifestType, "config": configRef, "layers": []object{layerRef},
	}))
	manifest["annotations"] = object{"org.opencontainers.image.ref.name": "latest", "io.containerd.image.name": "docker.io/library/sdproxy:latest"}
	return archive(created, append(files,
		regular("oci-layout", encode(object{"imageLayoutVersion": "1.0.0"})),
		regular("index.json", encode(object{"schemaVersion": 2, "manifests": []object{manifest}})),
		// For "docker load" without the containerd image store.
		regular("manifest.json", encode([]object{{"Config": configPath, "RepoTags": []string{"sdproxy:latest"}, "Layers": []string{layerPath}}})),
	)...)
}

func regular(name string, content []byte) file {
	return file{tar.Header{Name: name, Mode: 0o644}, content}
}

func directory(name string, owner int) file {
	return file{Header: tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: 0o755, Uid: owner, Gid: owner}}
}

func archive(modified time.Time, files ...file) []byte {
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	for _, f := range files {
		f.Size, f.ModTime = int64(len(f.content)), modified
		must(w.WriteHeader(&f.Header))
		_, err := w.Write(f.content)
		must(err)
	}
	must(w.Close())
	return buf.Bytes()
}

func compress(data []byte) []byte {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	_, err := w.Write(data)
	must(errors.Join(err, w.Close()))
	return buf.Bytes()
}

func encode(value any) []byte {
	data, err := json.Marshal(value)
	must(err)
	return data
}

func digest(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }
