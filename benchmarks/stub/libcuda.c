// The driver calls that Triton makes, for GPUs that are not there. A launch runs nothing.
#include <stdint.h>

enum { OK = 0, MOST_GPUS = 16 };
enum { WARP_SIZE = 10, PROCESSORS = 16, SHARED_A_PROCESSOR = 81, SHARED_A_BLOCK = 97 };
enum { MOST_THREADS = 0 };

// Python sets and reads these.
int stub_shared[MOST_GPUS], stub_processors[MOST_GPUS];
long stub_launches;
void (*stub_on_launch)(const void* config, void* function, void** parameters);

int cuLaunchKernelEx(const void* config, void* function, void** parameters, void** extra) {
  ++stub_launches;
  if (stub_on_launch) stub_on_launch(config, function, parameters);
  return OK;
}

int cuDeviceGetAttribute(int* value, int attribute, int gpu) {
  switch (attribute) {
    case WARP_SIZE: *value = 32; break;
    case PROCESSORS: *value = stub_processors[gpu]; break;
    case SHARED_A_PROCESSOR:
    case SHARED_A_BLOCK: *value = stub_shared[gpu]; break;
    default: *value = 1;
  }
  return OK;
}

int cuFuncGetAttribute(int* value, int attribute, void* function) {
  *value = attribute == MOST_THREADS ? 1024 : 0;
  return OK;
}

int cuPointerGetAttribute(uint64_t* address, int attribute, uint64_t pointer) {
  *address = pointer;
  return OK;
}

// Each handle is new, so a launch tells which load it came from.
static int new_handle(uintptr_t* handle) {
  static uintptr_t handles;
  *handle = ++handles;
  return OK;
}

int cuModuleLoadData(uintptr_t* module, const void* image) { return new_handle(module); }
int cuModuleGetFunction(uintptr_t* f, void* module, const char* name) { return new_handle(f); }
int cuDevicePrimaryCtxRetain(uintptr_t* context, int gpu) { return new_handle(context); }
int cuCtxGetCurrent(uintptr_t* context) { return *context = 1, OK; }
int cuCtxGetDevice(int* device) { return *device = 0, OK; }
int cuStreamIsCapturing(void* stream, int* status) { return *status = 0, OK; }
int cuDeviceGet(int* device, int gpu) { return *device = gpu, OK; }
int cuDriverGetVersion(int* version) { return *version = 13000, OK; }
int cuGetErrorString(int code, const char** text) { return *text = "stub", OK; }

#define ACCEPT(name) \
  int name() { return OK; }
ACCEPT(cuCtxGetLimit) ACCEPT(cuCtxSetCurrent) ACCEPT(cuCtxSetLimit) ACCEPT(cuModuleUnload)
ACCEPT(cuFuncSetAttribute) ACCEPT(cuFuncSetCacheConfig)
