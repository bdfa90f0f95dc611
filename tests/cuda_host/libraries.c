// Stand-ins for the two libraries that CuPy and nvmath load. Every call goes to a function that Python sets.
#include <stddef.h>

#ifdef DRIVER
int cuDriverGetVersion(int* version) { *version = 12090; return 0; }
#else
int (*call)(const char* name, long, long, long, long);

int cufftCreate(int* plan) { return call("create", (long)plan, 0, 0, 0); }
int cufftMakePlan1d(int plan, int length, int type, int count, size_t* work) {
    return type == 0x2a ? call("make", plan, length, count, (long)work) : 3;
}
int cufftSetStream(int plan, void* stream) { return call("stream", plan, (long)stream, 0, 0); }
int cufftSetWorkArea(int plan, void* area) { return call("work", plan, (long)area, 0, 0); }
int cufftExecR2C(int plan, void* source, void* target) { return call("execute", plan, (long)source, (long)target, 0); }
int cufftGetVersion(int* version) { *version = 11401; return 0; }

#define ACCEPTED(name) int cufft##name() { return 0; }
ACCEPTED(Destroy) ACCEPTED(SetAutoAllocation)
#define REFUSED(name) int cufft##name() { return 14; }
REFUSED(ExecC2C) REFUSED(ExecC2R) REFUSED(ExecD2Z) REFUSED(ExecZ2D) REFUSED(ExecZ2Z) REFUSED(MakePlanMany)
REFUSED(XtExec) REFUSED(XtExecDescriptorC2C) REFUSED(XtExecDescriptorZ2Z) REFUSED(XtMakePlanMany) REFUSED(XtMemcpy)
REFUSED(XtSetGPUs) REFUSED(XtSetWorkArea) REFUSED(GetProperty)
#endif
